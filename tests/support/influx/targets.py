"""The servers that the store contract runs against, each with its own way to administer it.

A target makes and removes buckets named `privconv_test_*`, and hands out least-privilege logins.
"""

import os
import secrets
from dataclasses import dataclass, field

import urllib3

from tests.support.influx.server import InfluxApi


def named_server(version, key="URL"):
    return os.environ.get(f"PRIVCONV_TEST_INFLUX{version}_{key}")


RECORDING = [f"v{version}" for version in (2, 3) if named_server(version, "RECORD")]
LIVE = [f"v{version}" for version in (1, 2, 3) if version == 1 or named_server(version)]
REPLAYABLE = LIVE + [f"{name}_recorded" for name in ("v2", "v3") if name not in RECORDING]
RECORDED_ORG, RECORDED_ORG_ID = "recorded", "0123456789abcdef"


@dataclass(frozen=True)
class Login:
    """A token, or with `username` a password."""

    secret: str = field(repr=False)
    username: str | None = None


def _new_name():
    return f"privconv_test_{secrets.token_hex(6)}"


class Target1:
    version = 1

    def __init__(self, url, username, password):
        self.headers = urllib3.make_headers(basic_auth=f"{username}:{password}")
        self.api = InfluxApi(url, self.headers)
        self._buckets = []
        # Hashing a password is slow, so the two users last.
        self._users = {
            role: Login(f"{secrets.token_hex(8)} pä:ss", _new_name()) for role in ("source", "sink")
        }
        for user in self._users.values():
            self.api.query(f"CREATE USER {user.username} WITH PASSWORD '{user.secret}'")

    def new_bucket(self, hours=0):
        self._buckets.append(name := _new_name())
        self.api.query(f"CREATE DATABASE {name} WITH DURATION {hours}h")
        return name

    def keep_for_ever(self, bucket):
        self.api.query(f"ALTER RETENTION POLICY autogen ON {bucket} DURATION INF")

    def drop_measurement(self, bucket, measurement):
        self.api.query(f'DROP MEASUREMENT "{measurement}"', bucket)

    def login(self, bucket, role):
        user = self._users[role]
        self.api.query(
            f"GRANT {'ALL' if role == 'sink' else 'READ'} ON {bucket} TO {user.username}"
        )
        return user

    def clear(self):
        while self._buckets:
            self.api.query(f"DROP DATABASE {self._buckets.pop()}")

    def close(self):
        for user in self._users.values():
            self.api.query(f"DROP USER {user.username}")


class Target2:
    version = 2

    def __init__(self, url, token, org):
        self.headers = {"Authorization": f"Token {token}"}
        self.api = InfluxApi(url, self.headers)
        orgs = self.api.call("GET", "/api/v2/orgs")["orgs"]
        self.org, self.org_id = org, next(each["id"] for each in orgs if each["name"] == org)
        self.bucket_ids, self._tokens = {}, []

    def new_bucket(self, hours=0):
        name = _new_name()
        bucket = {"name": name, "orgID": self.org_id} | self._retention(hours)
        self.bucket_ids[name] = self.api.call("POST", "/api/v2/buckets", bucket)["id"]
        return name

    def stand_ins(self):
        """For each name that differs from run to run, what a recording holds in its place."""
        return (
            {name: f"bucket{number}" for number, name in enumerate(self.bucket_ids)}
            | dict.fromkeys(self.bucket_ids.values(), "fedcba9876543210")
            | {f"org={self.org}": f"org={RECORDED_ORG}", self.org_id: RECORDED_ORG_ID}
        )

    def _retention(self, hours):
        return {"retentionRules": [{"type": "expire", "everySeconds": hours * 3600}]}

    def keep_for_ever(self, bucket):
        self.api.call("PATCH", f"/api/v2/buckets/{self.bucket_ids[bucket]}", self._retention(0))

    drop_measurement = Target1.drop_measurement

    def login(self, bucket, role):
        resource = {"type": "buckets", "id": self.bucket_ids[bucket], "orgID": self.org_id}
        actions = ["read", "write"] if role == "sink" else ["read"]
        permissions = [{"action": action, "resource": resource} for action in actions]
        made = self.api.call(
            "POST", "/api/v2/authorizations", {"orgID": self.org_id, "permissions": permissions}
        )
        self._tokens.append(made["id"])
        return Login(made["token"])

    def clear(self):
        while self._tokens:
            self.api.call("DELETE", f"/api/v2/authorizations/{self._tokens.pop()}")
        while self.bucket_ids:
            self.api.call("DELETE", f"/api/v2/buckets/{self.bucket_ids.popitem()[1]}")

    def close(self):
        pass


class Target3:
    """InfluxDB 3 Core has admin tokens only."""

    version = 3
    _DATABASE = "/api/v3/configure/database"

    def __init__(self, url, token):
        self.headers = {"Authorization": f"Token {token}"}
        self.api = InfluxApi(url, self.headers)
        self._token, self.buckets = token, []

    def new_bucket(self, hours=0):
        self.buckets.append(name := _new_name())
        retention = {"retention_period": f"{hours}h"} if hours else {}
        self.api.call("POST", self._DATABASE, {"db": name} | retention)
        return name

    def stand_ins(self):
        return {name: f"bucket{number}" for number, name in enumerate(self.buckets)}

    def keep_for_ever(self, bucket):
        self.api.call("DELETE", f"{self._DATABASE}/retention_period?db={bucket}")

    def drop_measurement(self, bucket, measurement):
        self.api.call("DELETE", f"/api/v3/configure/table?db={bucket}&table={measurement}")

    def login(self, bucket, role):
        return Login(self._token)

    def clear(self):
        while self.buckets:
            self.api.call("DELETE", f"{self._DATABASE}?db={self.buckets.pop()}")

    def close(self):
        pass

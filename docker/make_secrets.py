"""Write the stack's passwords and keys to `.env` beside this file, where Compose reads them."""

import base64
import os
import secrets
from pathlib import Path

# Hexadecimal, so that they need no quoting in a URL, in SQL or on a command line.
NAMES = (
    "AIRFLOW_ADMIN_PASSWORD",
    "AIRFLOW_API_SECRET",
    "AIRFLOW_DB_PASSWORD",
    "AIRFLOW_JWT_SECRET",
    "GRAFANA_ADMIN_PASSWORD",
    "INFLUX_ADMIN_PASSWORD",
    "INFLUX_ADMIN_TOKEN",
    "LEDGER_DB_PASSWORD",
    "POSTGRES_PASSWORD",
    "REDIS_PASSWORD",
)


def main() -> None:
    path = Path(__file__).with_name(".env")
    values = {name: secrets.token_hex(32) for name in NAMES}
    values["AIRFLOW_FERNET_KEY"] = base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        print(f"Kept {path}: the stack's volumes open only with the secrets they were made with.")
        return
    with os.fdopen(descriptor, "w") as file:
        file.writelines(f"{name}={value}\n" for name, value in sorted(values.items()))
    print(f"Wrote {path}. It holds the password of `admin` for Airflow, Grafana and InfluxDB.")


if __name__ == "__main__":
    main()

"""Exports of made-up events, and a reader of them that shares nothing with the product.

Events lie on the first days of the first months, so that every date also reads with its day and
month swapped. A day belongs to one person, so a step's count tells what was kept of that person.
"""

import csv
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

YEAR, MONTHS = 2025, 8
DAY_FIRST, MONTH_FIRST = "%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"
CAMPAIGNS = ("spring", "summer", "autumn", "winter", "sale")
FIELDS = ("clicks", "spend")


def made_up_points(rng):
    points = []
    for month in range(1, MONTHS + 1):
        for day in range(1, MONTHS + 1):
            time = f"{day:02}/{month:02}/{YEAR} 00:30"
            user = rng.choice(["ann", "ann", "bob"])
            for campaign in CAMPAIGNS if day == 2 else rng.sample(CAMPAIGNS, 2):
                tags = {"campaign": campaign, "site": rng.choice(["shop", "blog"]), "user": user}
                values = {field: rng.choice([1, 3, 8, 400]) for field in FIELDS}
                points.append({"id": f"p{len(points)}", "time": time} | tags | values)
    return points


def write_export(path, points, months, line_per_field):
    """With `line_per_field`, as InfluxDB exports: a point has a `_value` for each `_field`."""
    lines = [point for point in points if int(point["time"][3:5]) <= months]
    if line_per_field:
        lines = [
            {key: value for key, value in point.items() if key not in FIELDS}
            | {"_field": field, "_value": point[field]}
            for point in lines
            for field in FIELDS
        ]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(lines[0]))
        writer.writeheader()
        writer.writerows(lines)


@dataclass(frozen=True)
class Record:
    """A point as one stream reads it."""

    point: str
    person: str
    campaign: str
    time: float
    group: tuple | None
    """None where the stream has no group for it."""
    size: float


def read_records(settings):
    source = settings["source"]
    zone = ZoneInfo(source.get("timezone") or settings.get("timezone") or "UTC")
    with Path(source["path"]).open(newline="") as file:
        lines = list(csv.DictReader(file))
    return [
        Record(
            point=line["id"],
            person=line["user"],
            campaign=line["campaign"],
            time=datetime.strptime(line["time"], source["time_format"])
            .replace(tzinfo=zone)
            .timestamp(),
            group=_group(line, source) if _is_chosen(line, source) else None,
            size=_size(float(line[source["field"]]), source),
        )
        for line in lines
        if line.get("_field") == source["where"].get("_field")
    ]


def _is_chosen(line, source):
    return all(line[tag] == value for tag, value in source["where"].items())


def _group(line, source):
    tags = sorted(source["group_by"].items())
    if all(values == "discover" or line[tag] in values for tag, values in tags):
        return tuple(line[tag] for tag, _ in tags)
    return ("other",) * len(tags) if source.get("other") else None


def _size(value, source):
    if source["aggregate"] == "value":
        return min(max(value, source["clip"][0]), source["clip"][1])
    return value if source["aggregate"] == "sum" else 1.0

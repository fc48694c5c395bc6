name: sales
start: 2026-01-02T00:00:00
timezone: Europe/Berlin
step: 30m
window: 1h
budget: {epsilon: 1.0e+9, delta: 1.0e-6}
source:
  path: events.csv
  time: Created
  time_format: "%d/%m/%Y %H:%M"
  field: amount
  aggregate: value
  clip: [0, 30]
  group_by: {shop: [north, south]}
  other: true
sink: {path: sales.csv}
filters:
  - {name: amount, type: counts}

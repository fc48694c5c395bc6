name: visits
start: 2026-01-01T00:00:00Z
step: 20m
window: 1h
budget: {epsilon: 1.0e+7, delta: 1.0e-6}
protect: {person: user, max_events: 1, period: 1mo}
source:
  path: visits_events.csv
  dataset: visits
  field: amount
  aggregate: value
  clip: [0, 50]
  group_by: {shop: discover}
sink: {path: visits.csv}
filters:
  - {name: amount, type: counts}
  - {name: basket, type: mean, span: 1h}
  - {name: median, type: quantile, q: 0.5, span: 1h, bins: 4}

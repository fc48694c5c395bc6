name: payments
start: 2026-01-01T00:00:00Z
step: 1m
window: 10m
budget: {epsilon: 5, delta: 1.0e-6, cap: {epsilon: 8, delta: 1.0e-6}}
protect: {person: customer, max_events: 2}
discovery: {share: 0.5}
source:
  url: http://localhost:8086
  bucket: events
  measurement: payments
  field: amount
  aggregate: value
  clip: [0, 50]
  where: {currency: EUR}
  group_by: {method: discover}
sink: {path: payments.csv}
filters:
  - {name: so_far, type: running_sum, reset: 40m}

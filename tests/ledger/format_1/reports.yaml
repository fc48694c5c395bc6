name: reports
start: 2026-01-01T00:00:00Z
step: 1m
window: 10m
mechanism: window
noise: laplace
budget: {epsilon: 1, delta: 1.0e-6}
protect: {events: 3, max_per_step: 2}
source: {url: "http://localhost:8086", bucket: events, measurement: visits, field: count}
sink: {path: reports.csv}
filters:
  - {name: average, type: moving_average, span: 3m}
  - {name: swing, type: volatility, span: 3m, half_life: 2m}

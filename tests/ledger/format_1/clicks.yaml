name: clicks
start: 2026-01-01T00:00:00Z
step: 1m
window: 10m
budget: {epsilon: 2, delta: 1.0e-6}
source:
  url: http://localhost:8086
  bucket: events
  measurement: clicks
  field: count
  group_by: {campaign: [spring, Zürich]}
sink: {path: clicks.csv}
filters:
  - {name: noisy, type: counts}
  - {name: recent, type: decayed_sum, decay: exponential, half_life: 10m, weight: 4}
  - {name: last, type: decayed_sum, decay: window, span: 15m}
  - {name: faded, type: decayed_sum, decay: polynomial, exponent: 1, span: 15m}
  - {name: average, type: moving_average, span: 5m}
  - {name: trend, type: hp_trend, smoothing: 100}
  - {name: cycle, type: hp_cycle, period: 10m}
  - {name: waves, type: baxter_king, low: 3m, high: 8m, lead: 4m}
  - {name: change, type: fir, taps: [1, -1]}
  - {name: so_far, type: running_sum, reset: 20m}
  - {name: swing, type: volatility, span: 5m, factor: 0.9}

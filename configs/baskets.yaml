# What people spend, by payment method: each method's share, the mean basket and two percentiles.
# See docs/statistics.md. `privconv plan --volume 2000` shows the errors for 2,000 payments an hour.
name: baskets
start: 2026-01-01
end: 2026-01-08
step: 15m
window: 1h
budget: {epsilon: 1.0, delta: 1.0e-6}

source:
  path: data/payments.csv     # a row per payment: time,method,amount
  field: amount
  aggregate: value
  clip: [0, 200]
  ready: events
  group_by:
    method: [card, transfer]

sink:
  path: data/baskets_private.csv

filters:
  - {name: revenue, type: decayed_sum, decay: window, span: 1h}
  - {name: share, type: ratio, of: revenue, over: {method: [card, transfer]}}
  - {name: basket, type: mean, span: 1h}
  # Quantiles over the same bins share one release.
  - {name: median, type: quantile, q: 0.5, span: 1h, bins: 16}
  - {name: p95, type: quantile, q: 0.95, span: 1h, bins: 16}

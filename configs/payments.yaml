# Revenue per payment method. Amounts are summed, so each needs a public bound.
name: payments
start: 2026-01-01T00:00:00Z
step: 15m
window: 1h
lateness: 10m
budget: {epsilon: 1.0, delta: 1.0e-6}

# Without this block, one payment is protected and not one customer.
protect: {person: customer_id, max_events: 2}

source:
  url: http://localhost:8086
  token_env: INFLUX_TOKEN
  bucket: events
  measurement: payments
  ready: {measurement: payments_heartbeat, every: 1m}
  field: amount
  aggregate: value
  clip: [0, 200]              # noise grows with it; choose it without looking at the data
  where: {currency: EUR, status: [captured, settled]}
  group_by:
    method: [card, transfer]

sink:
  url: http://localhost:8086
  token_env: INFLUX_TOKEN
  bucket: dashboards
  measurement: payments_private

filters:
  - {name: today, type: running_sum, reset: 1d, title: Revenue today, unit: EUR}
  - {name: last_week, type: decayed_sum, decay: window, span: 1w, title: Last week, unit: EUR}

# A report on each local day that stands on its own: no filter looks back past midnight.
name: daily_report
timezone: Europe/Berlin       # days have 23, 24 or 25 hours
start: 2026-01-01             # midnight in Berlin; with a `Z` the days would begin at 01:00
step: 15m
window: 1d
lateness: 30m
mechanism: window             # for a dashboard that runs across days, leave this out
budget: {epsilon: 1.0, delta: 1.0e-6}

source:
  url: http://localhost:8086
  token_env: INFLUX_TOKEN
  bucket: events
  measurement: signups
  ready: {measurement: signups_heartbeat, every: 1m}
  field: completed
  aggregate: count            # one point per sign-up
  group_by:
    country: [de, dk, no, se] # values stay as typed, so `no` is Norway

sink:
  url: http://localhost:8086
  token_env: INFLUX_TOKEN
  bucket: dashboards
  measurement: signups_private

filters:
  - {name: today, type: running_sum, reset: 1d, title: Sign-ups today, weight: 4}  # it matters most
  - {name: average, type: moving_average, span: 2h, title: Sign-ups a quarter hour}

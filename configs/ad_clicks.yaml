# Clicks per campaign, from one InfluxDB bucket to another.
# Every key is described in docs/configuration.md. `privconv plan` shows the error to expect.
name: ad_clicks
start: 2026-01-01T00:00:00Z   # the first window begins here; it can never move back
step: 1m                      # one point a minute, stamped with the minute's start
window: 1h                    # an hour is read and released at once, and only once
lateness: 5m                  # wait this long for stragglers; later ones are never counted

# Protects each click against everything that this stream ever publishes.
budget: {epsilon: 1.0, delta: 1.0e-6}

source:
  url: http://localhost:8086  # or `connection: <Airflow connection id>`
  token_env: INFLUX_TOKEN     # the name of a variable, never the token itself
  bucket: events              # on 1.x: database or database/retention-policy
  measurement: clicks
  # An outage is waited for: this public signal is written every minute, events or not.
  ready: {measurement: clicks_heartbeat, every: 1m}
  field: count
  aggregate: sum              # the field holds counts; use `count` for one point per click
  where: {site: shop}
  group_by:
    campaign: [spring, summer]  # public values; the others are left out

sink:
  url: http://localhost:8086
  token_env: INFLUX_TOKEN     # better: a second token that can reach only this bucket
  bucket: dashboards
  measurement: clicks_private

# Each filter becomes the fields <name> and <name>_stderr. `title` and `alert` are for Grafana.
filters:
  - name: recent
    type: decayed_sum
    decay: exponential
    half_life: 1h
    title: Recent clicks
    denoise: true             # less error in quiet campaigns, for some bias; it costs no privacy
  - {name: last_day, type: decayed_sum, decay: window, span: 1d, title: Clicks in the last day}
  - {name: faded, type: decayed_sum, decay: polynomial, exponent: 1, span: 1d}
  - {name: average, type: moving_average, span: 1h, title: Clicks a minute, alert: {above: 100}}
  - {name: trend, type: hp_trend, smoothing: 1600}
  - {name: swing, type: volatility, span: 3h, half_life: 2h}

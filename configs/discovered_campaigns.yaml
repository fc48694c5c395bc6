# Impressions per campaign, where the campaigns are not known beforehand.
name: discovered_campaigns
start: 2026-01-01T00:00:00Z
step: 5m
window: 1h
lateness: 5m
budget: {epsilon: 1.0, delta: 1.0e-6}
protect: {person: user_id, max_events: 3}

discovery:
  share: 0.3                  # of the budget; more finds smaller campaigns but adds noise
  max_groups: 1               # how many campaigns one person helps to find per window

source:
  url: http://localhost:8086
  token_env: INFLUX_TOKEN
  bucket: events
  measurement: impressions
  ready: {measurement: impressions_heartbeat, every: 1m}
  field: position
  aggregate: count
  group_by:
    campaign: discover        # published from the first window in which enough people see it

sink:
  url: http://localhost:8086
  token_env: INFLUX_TOKEN
  bucket: dashboards
  measurement: impressions_private

filters:
  - name: recent
    type: decayed_sum
    decay: exponential
    half_life: 1h
    title: Recent impressions
    denoise: true             # most campaigns are small, and those gain most

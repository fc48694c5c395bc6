# The stream of `privconv demo`. Its releases are in the ledger beside this file, so from here:
#   privconv status ad_clicks.yaml --ledger sqlite:///ledger.sqlite
name: demo_clicks
start: 2025-06-02T00:00:00Z
end: 2025-06-05T00:00:00Z        # leave it out for an endless stream
step: 1m                         # one point a minute
window: 1h                       # released an hour at a time
budget: {epsilon: 1.0, delta: 1.0e-6}
source:
  path: clicks.csv
  time: time
  field: count
  group_by:
    campaign: [spring, summer, autumn, winter]   # public values; any other is left out
sink:
  path: private.csv
filters:
  - {name: recent, type: decayed_sum, decay: exponential, half_life: 1h, denoise: true}
  - {name: trend, type: hp_trend, period: 3h}
  - {name: swing, type: volatility, span: 3h, half_life: 2h}

name: meter
start: 2026-01-01T00:00:00Z
step: 10m
window: 1h
budget: {epsilon: 1, delta: 1.0e-6}
source: {path: meter_events.csv, field: [views, clicks], aggregate: counter}
sink: {path: meter.csv}
filters:
  - {name: hour, type: decayed_sum, decay: window, span: 1h}
  - {name: calm, type: decayed_sum, decay: window, span: 1h, denoise: true}
  - {name: rate, type: ratio, of: hour, over: {field: [views]}}

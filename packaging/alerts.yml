# Prometheus rules for servers that are scraped as the job "farleaf".
groups:
  - name: farleaf
    rules:
      - alert: FarleafDown
        expr: up{job="farleaf"} == 0
        for: 1m
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: FarleafNotReady
        expr: farleaf_ready == 0
        for: 2m
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /ready says why."
      - alert: FarleafCheckpointsFail
        expr: increase(farleaf_checkpoint_failures_total[10m]) > 0
        annotations:
          summary: "{{ $labels.instance }} cannot write checkpoints. Check its disk."
      - alert: FarleafNearlyFull
        expr: farleaf_used_bytes / farleaf_capacity_bytes > 0.85
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} is nearly full. Raise its --memory, or add a server."
      - alert: FarleafClientsFenced
        expr: increase(farleaf_events_total{event="lease_expired"}[10m]) > 0
        annotations:
          summary: "{{ $labels.instance }} has shut out a client that fell silent."

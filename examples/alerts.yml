# Prometheus alerts for tower-weir. docs/reference/operating.md lists the metrics.
groups:
  - name: tower-weir
    rules:
      - alert: RateLimitNearlyFull
        expr: weir_rule_utilisation > 0.9
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "Rule {{ $labels.rule }} has been over 90% of its limit for a minute"
          description: "For a keyed rule, one client is enough to cause this."

      - alert: RateLimitCountsUnsaved
        expr: weir_unsaved > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} would lose its counts in a restart"
          description: "Its disk is full, or another process has its file. Its log names the cause."

      - alert: RateLimitRedisOutage
        expr: weir_redis_outage > 0
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is limiting without Redis"
          description: "Its outage policy is deciding requests. Its log names the cause."

      - alert: RateLimitRedisOverflow
        expr: rate(weir_redis_overflows_total[1m]) > 0
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} answers 503 because it cannot ask Redis in time"
          description: "Redis is well. Look for a flood, a blocked runtime, or a timeout that is too short."

      - alert: RateLimitCountsLost
        expr: increase(weir_redis_lost_writes_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has lost charges or refunds"
          description: "Redis has been out for more keys than the node's journal holds."

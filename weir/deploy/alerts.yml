# List this under rule_files in prometheus.yml, with the library's own examples/alerts.yml.
groups:
  - name: weir-serve
    rules:
      - alert: WeirReloadFailed
        expr: weir_reload_failing == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "weir could not load its {{ $labels.source }}, and runs on the old ones. Its log has the cause."

      - alert: WeirUnknownDomain
        expr: increase(weir_unknown_domain_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Envoy asks about a domain that has no limits, so those requests all pass. weir's log names it."

      - alert: WeirControlPlaneAway
        expr: weir_xds_connected == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "weir has lost its xDS server, and runs on the last limits that it had."

      - alert: WeirCallersTurnedAway
        expr: increase(weir_tls_refusals_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A gRPC caller's certificate is refused. If that is your proxy, it is not limiting."

      - alert: WeirAtItsCapOnConnections
        expr: increase(weir_connections_evicted_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "weir is closing connections to make room. Raise --max-connections, or its limit on descriptors."

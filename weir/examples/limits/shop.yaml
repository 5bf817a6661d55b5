domain: shop
descriptors:
  - key: masked_remote_address
    rate_limit:
      unit: minute
      requests_per_unit: 600
  - key: path
    value: /login*
    share_threshold: true
    descriptors:
      - key: masked_remote_address
        rate_limit:
          quota: 5/min sliding_log

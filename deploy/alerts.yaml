# Alert rules for Prometheus. They take the nodes' scrape job to be called wsmp.
groups:
  - name: wsmp
    rules:
      - alert: WsmpNodeDown
        expr: up{job="wsmp"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer for its metrics"

      - alert: WsmpServiceFailing
        expr: >-
          sum by (instance, service) (rate(wsmp_service_requests_total{outcome!~"ok|cancelled"}[5m]))
          / sum by (instance, service) (rate(wsmp_service_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests for {{ $labels.service }} fail on {{ $labels.instance }}"

      - alert: WsmpHttpServerErrors
        expr: >-
          sum by (instance, service) (rate(wsmp_service_http_responses_total{class="5xx"}[5m]))
          / sum by (instance, service) (rate(wsmp_service_http_responses_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The server behind {{ $labels.service }} on {{ $labels.instance }} answers with statuses from 500"

      - alert: WsmpGrpcServerErrors
        expr: >-
          sum by (instance, service) (rate(wsmp_service_grpc_responses_total{code=~"UNKNOWN|DEADLINE_EXCEEDED|INTERNAL|UNAVAILABLE|DATA_LOSS"}[5m]))
          / sum by (instance, service) (rate(wsmp_service_grpc_responses_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the gRPC statuses of {{ $labels.service }} on {{ $labels.instance }} blame the server"

      - alert: WsmpServiceSlow
        expr: >-
          histogram_quantile(0.99, sum by (le, instance, service) (rate(wsmp_service_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One request in a hundred for {{ $labels.service }} takes {{ $value | humanizeDuration }} on {{ $labels.instance }}"

      - alert: WsmpOutboundFailing
        expr: >-
          sum by (instance, outbound, server) (rate(wsmp_outbound_requests_total{outcome!~"ok|cancelled"}[5m]))
          / sum by (instance, outbound, server) (rate(wsmp_outbound_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Calls from {{ $labels.outbound }} on {{ $labels.instance }} to {{ $labels.server }} fail"

      - alert: WsmpHandshakesRefused
        expr: >-
          sum by (instance, reason) (rate(wsmp_drops_total{reason=~"unknown_key|clock_skew|no_common_cipher|certificate_.*"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing handshakes: {{ $labels.reason }}"

      # SPIRE renews a certificate of an hour at half its life, and others are renewed days ahead. So this
      # fires when a quarter is left of the longest life that the node has had in the last 30 days.
      - alert: WsmpCertificateExpiring
        expr: >-
          wsmp_certificate_remaining_seconds
          < clamp_min(max_over_time(wsmp_certificate_remaining_seconds[30d]) / 4, 600)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The certificate of {{ $labels.identity }} on {{ $labels.instance }} has {{ $value | humanizeDuration }} left"

      - alert: WsmpCertificateFilesUnusable
        expr: wsmp_certificate_files_unusable == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use its changed certificate files; `wsmp status` says why"

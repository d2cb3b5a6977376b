groups:
  - name: ssstream
    rules:
      - alert: SsstreamEmitterDown
        expr: up{job="ssstream", role="emitter"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The emitter {{ $labels.instance }} does not answer"

      - alert: SsstreamLoadError
        # The error since the start hardly moves after days, so the latest load is held against
        # its target too. That is sampled and bursty, and needs the wider margin.
        expr: >
          abs(ssstream_load_error_ratio) > 0.01
          or abs(avg_over_time(ssstream_load_bits_per_second[10m])
            / (avg_over_time(ssstream_target_load_bits_per_second[10m]) > 0) - 1) > 0.1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The load of {{ $labels.stream }} is off its target"

      - alert: SsstreamHurstOffTarget
        expr: >
          ssstream_hurst_low - ssstream_target_hurst > 0.03
          or ssstream_target_hurst - ssstream_hurst_high > 0.03
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The interval of H of {{ $labels.stream }} misses its target by over 0.03"

      - alert: SsstreamLatePackets
        expr: rate(ssstream_late_packets_total[2m]) / rate(ssstream_packets_total[2m]) > 0.01
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Over 1 % of the packets of {{ $labels.stream }} leave late"

      - alert: SsstreamDroppedPackets
        expr: increase(ssstream_dropped_packets_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Packets of {{ $labels.stream }} did not leave: a full queue, or no link"

      - alert: SsstreamReceiverDown
        expr: up{job="ssstream", role="receiver"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The receiver {{ $labels.instance }} does not answer"

      - alert: SsstreamReceiverOverrun
        expr: increase(ssstream_receive_overrun_packets_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The receiver on {{ $labels.listener }} cannot keep up"

# Example Prometheus rules for watching many homes. They expect a scrape job named "coopgrid".
groups:
  - name: coopgrid
    rules:
      - alert: CoopgridUnreachable
        expr: up{job="coopgrid"} == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Check its power, its network and the token."

      - alert: CoopgridCycleStuck
        expr: coopgrid_healthy == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The control cycle of {{ $labels.instance }} is not turning. Look at its log."

      - alert: CoopgridMeterSilent
        expr: coopgrid_healthy unless coopgrid_grid_watts
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read its meter. Check it with coopgrid probe."

      - alert: CoopgridBatteryReleased
        expr: coopgrid_mode{mode="released"} == 1 and ignoring (mode) coopgrid_has_battery == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has left its battery to the inverter. coopgrid status says why."

      - alert: CoopgridBatteryOffSetpoint
        expr: abs(coopgrid_battery_watts - coopgrid_setpoint_watts) > 500
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The battery of {{ $labels.instance }} does not do as it is told. Check the inverter's settings."

      - alert: CoopgridNeighboursMissing
        expr: coopgrid_neighbours - coopgrid_neighbours_taking_part > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} plans without {{ $value }} of its neighbours. coopgrid status says why."

      - alert: CoopgridPlanUncertified
        expr: coopgrid_plan_converged == 0
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "The plans of {{ $labels.instance }} stop before they are certified. Check for packet loss."

      - alert: CoopgridPricesEstimated
        expr: coopgrid_price_estimated == 1
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no published price for the present. Check its price feed."

      - alert: CoopgridClockWrong
        expr: abs(coopgrid_time_seconds - timestamp(coopgrid_time_seconds)) > 60
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.instance }} is over a minute out. Check its time synchronisation."

      - alert: CoopgridSettlementStalled
        expr: coopgrid_month_provisional > 3
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} days that are not final. A member has not reported."

      - alert: CoopgridProblem
        expr: coopgrid_problems > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lists a problem. coopgrid status gives the fix."

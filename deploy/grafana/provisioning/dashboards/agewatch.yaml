apiVersion: 1
providers:
  - name: agewatch
    folder: agewatch
    type: file
    options:
      path: /etc/grafana/agewatch

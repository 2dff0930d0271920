apiVersion: 1
providers:
  - name: wattloop
    folder: wattloop
    type: file
    options:
      path: /etc/grafana/wattloop

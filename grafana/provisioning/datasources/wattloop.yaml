# InfluxQL over the 1.x query API, which InfluxDB 2 and 3 also serve. From 2.5, a bucket answers
# to its own name as a database, so no DBRP mapping is needed.
apiVersion: 1
datasources:
  - name: wattloop
    uid: wattloop # the alert rules refer to it
    type: influxdb
    access: proxy
    url: ${INFLUX_URL}
    jsonData:
      version: InfluxQL
      dbName: ${INFLUX_DATABASE}
      httpMode: GET
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Token $INFLUX_TOKEN

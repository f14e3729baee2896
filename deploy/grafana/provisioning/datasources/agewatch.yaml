# Set INFLUXDB_URL and INFLUXDB_READ_PASSWORD in Grafana's environment. The dashboards find this source by its uid.
# For InfluxDB 2 or 3, give a token in the password's place; 2.x also needs the bucket mapped to a database name.
apiVersion: 1
datasources:
  - name: agewatch
    uid: agewatch-influxdb
    type: influxdb
    access: proxy
    url: $INFLUXDB_URL
    user: grafana
    jsonData:
      dbName: agewatch
      httpMode: GET
    secureJsonData:
      password: $INFLUXDB_READ_PASSWORD

# Every flag of "telos serve --help" is a key here.
# After a change: systemctl restart telos

data: /var/lib/telos

# While the broker is on loopback and has no principals, it lets anonymous
# clients in. Make principals before you open it to the network.
mqtt: 127.0.0.1:1883
http: 127.0.0.1:8080

# The group telos must be able to read these files.
#mqtts: 0.0.0.0:8883
#tls-cert: /etc/telos/cert.pem
#tls-key: /etc/telos/key.pem

# Postgres instead of SQLite, here by its socket, as the role telos.
#db: postgres:///telos?host=/run/postgresql

# A folder of Rego files, loaded at each start.
#policy: /etc/telos/policy

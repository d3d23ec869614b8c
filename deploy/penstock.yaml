# The image's configuration. Mount your own over /etc/penstock/penstock.yaml.
admin:
  listen: 0.0.0.0:7480
nats:
  servers:
    - ${NATS_URL:-nats://nats:4222}
listeners:
  - name: events
    listen: 0.0.0.0:7400
    protocol: penstock
  - name: frames
    listen: 0.0.0.0:7401
    framing: u32be

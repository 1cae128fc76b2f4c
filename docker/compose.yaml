# docker compose -f docker/compose.yaml up cpu    (or: up cuda)
name: ir2d2

x-server: &server
  command: [ir2d2, serve, --host, 0.0.0.0, --save-raw, /data]
  # MRD has no authentication, so the port is published on the host's loopback alone.
  ports: ["127.0.0.1:9002:9002"]
  volumes: ["raw:/data"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # Time to finish the frames in hand.
  stop_grace_period: 5m

services:
  cpu:
    <<: *server
    image: ir2d2:cpu
    build: {context: .., dockerfile: docker/Dockerfile, target: cpu}

  cuda:
    <<: *server
    profiles: [cuda]
    image: ir2d2:cuda
    build: {context: .., dockerfile: docker/Dockerfile, target: cuda}
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]

volumes:
  raw:

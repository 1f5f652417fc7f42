# One container, backed up to the bucket. Start it with `CLONE=/path/to/walrust docker compose up -d --build`.
services:
  notes:
    build:
      context: .
      # Or `library`.
      target: run
      additional_contexts:
        walrust-source: ${CLONE:-../..}
    env_file: walrust.env
    environment:
      # A solo node writes through an outage of the bucket. With a fixed id, a container on an
      # empty volume restores the database and takes over.
      WALRUST_ROLE: solo
      WALRUST_NODE: notes
    volumes:
      - data:/data
    ports:
      - 127.0.0.1:8080:8080
    restart: unless-stopped
    # The default of 10 s leaves no time for the last upload after a slow request.
    stop_grace_period: 30s

volumes:
  data:

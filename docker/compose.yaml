services:
  mrstat:
    image: mrstat
    build:
      context: ..
      dockerfile: docker/Dockerfile
    ports:
      # MRD has no authentication. Set MRSTAT_ADDRESS to this host's address on the scanner's
      # private network, and to nothing wider.
      - "${MRSTAT_ADDRESS:-127.0.0.1}:9002:9002"
    volumes:
      - scans:/data
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    stop_grace_period: 5m  # time to finish the scan in hand

volumes:
  scans:

# Build with the path of a clone of walrust, and one of the last two stages:
#
#   docker build --build-context walrust-source="$CLONE" --target run -t notes .

# walrust needs glibc, no older than the one that it was compiled against.
FROM golang:1.26-bookworm AS build
WORKDIR /src
COPY --from=walrust-source . .
RUN make && make install DESTDIR=out

# The command and the library. This alone is an image for `walrust serve`.
FROM debian:bookworm-slim AS base
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/out/usr/local/ /usr/local/
# A new Docker volume takes the owner of the directory that it is mounted on.
RUN ldconfig && useradd --uid 1000 app && install -d -o app -g app /data

# Replace this stage's steps with your application's.
FROM base AS application
RUN apt-get update \
    && apt-get install -y --no-install-recommends gunicorn \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /app
COPY notes.py notes_walrust.py ./
ENV DATABASE=/data/notes.db
USER 1000:1000
EXPOSE 8080

# The application loads the library. With --preload the first restore runs before gunicorn
# listens, and no worker's timeout cuts it short.
FROM application AS library
# notes.py connects for each request, and by default each close would wait for an upload.
ENV WALRUST_FLUSH_ON_CLOSE=off
CMD ["gunicorn", "--preload", "--workers=2", "--graceful-timeout=5", "--bind=0.0.0.0:8080", "notes_walrust:app"]

# The application is unchanged. Keep the JSON form: a shell as process 1 does not pass SIGTERM on.
FROM application AS run
CMD ["walrust", "run", "/data/notes.db", "--", \
     "gunicorn", "--preload", "--workers=2", "--graceful-timeout=5", "--bind=0.0.0.0:8080", "notes:app"]

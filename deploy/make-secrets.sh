#!/bin/sh
# Makes new passwords and a token in a folder, by default secrets/ beside this file.
# Needs openssl and mosquitto_passwd.
set -eu
folder=${1:-$(dirname "$0")/secrets}
for program in openssl mosquitto_passwd; do
  command -v "$program" >/dev/null || { echo "error: $program is not installed" >&2; exit 1; }
done
# It fails if the folder exists, since PostgreSQL keeps the password that it was first given.
mkdir -m 0700 "$folder"
cd "$folder"

for name in daemon-password feeder-password subscriber-password notifier-password postgres-password http-token; do
  openssl rand -hex 24 >"$name"
done
echo "postgresql://monitor:$(cat postgres-password)@postgres/book" >store-url
# Hashed in place, so that no password shows in a command line.
(umask 077 && for user in daemon feeder subscriber notifier; do
  echo "$user:$(cat "$user-password")"
done >mosquitto-passwords)
mosquitto_passwd -U mosquitto-passwords
# Each container reads its files as a user of its own. On the host, the folder keeps others out.
chmod 0644 ./*
echo "The secrets are in $folder."

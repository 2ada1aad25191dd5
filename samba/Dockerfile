# A Samba server with the share //host/loopnas.
#
#   docker build -t loopnas-samba samba
#   docker run -d -p 445:445 -v /srv/loopnas:/srv/loopnas \
#     -v "$PWD/password:/run/password:ro" -e SMB_PASSWORD_FILE=/run/password loopnas-samba
#
# SMB_USER names the login (default: loopnas). SMB_PASSWORD works in place of the file.
ARG BASE_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${BASE_IMAGE}
# The ids are fixed, so that the files on the volume keep their owner when the image is rebuilt.
RUN groupadd --gid 10445 loopnas \
  && useradd --uid 10445 --gid loopnas --home-dir /nonexistent --shell /usr/sbin/nologin loopnas
COPY smb.conf install.sh set-login.sh entrypoint.sh /opt/loopnas-samba/
RUN SMB_SKIP_LOGIN=1 sh /opt/loopnas-samba/install.sh \
  && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends tini \
  && apt-get clean \
  && rm -rf /var/lib/apt/lists/*
VOLUME /srv/loopnas
EXPOSE 445
ENTRYPOINT ["tini", "--", "sh", "/opt/loopnas-samba/entrypoint.sh"]

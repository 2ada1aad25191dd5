ARG NODE_IMAGE=docker.io/library/node:24-bookworm-slim
ARG BASE_IMAGE=docker.io/library/debian:trixie-slim

# koffi is native and cannot be bundled. npm picks the package with its binary for the target.
FROM --platform=$BUILDPLATFORM ${NODE_IMAGE} AS native
ARG TARGETARCH
WORKDIR /build
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund --omit=dev --cpu="$(echo "$TARGETARCH" | sed s/amd64/x64/)" \
  && mkdir /native \
  && mv node_modules/koffi node_modules/@koromix /native/ \
  && rm -rf /native/koffi/doc /native/koffi/vendor node_modules /root/.npm

# The bundle is the same for every architecture, so it is built without emulation.
FROM --platform=$BUILDPLATFORM ${NODE_IMAGE} AS build
WORKDIR /build
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund && rm -rf /root/.npm
COPY tsconfig.json ./
COPY scripts/build.mjs scripts/
COPY src src
RUN npm run build

FROM ${NODE_IMAGE} AS node

# loopnas calls mount(2) itself, so of cifs-utils, which would bring Python, it takes only the helper for Kerberos.
# Of keyutils it leaves out request-key, which it would mistake for the host's.
FROM ${BASE_IMAGE}
RUN apt-get update \
  && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
    ca-certificates cryptsetup-bin e2fsprogs krb5-user libcap-ng0 libgssapi-krb5-2 libstdc++6 libtalloc2 mount nftables \
    openssh-client restic rsync tini util-linux xfsprogs \
  && cd /var/cache/apt/archives \
  && apt-get download cifs-utils keyutils \
  && dpkg-deb --fsys-tarfile cifs-utils_*.deb | tar -xC /usr/local/bin --transform='s|.*/||' --wildcards '*bin/cifs.upcall' \
  && dpkg-deb --fsys-tarfile keyutils_*.deb | tar -xC /usr/local/bin --transform='s|.*/||' --wildcards '*bin/keyctl' \
  && apt-get clean \
  && rm -rf /var/lib/apt/lists/* \
  && ln -s /opt/loopnas/dist/loopnas.cjs /usr/local/bin/loopnas
COPY --from=node /usr/local/bin/node /usr/local/bin/node
COPY --from=native /native /opt/loopnas/node_modules
ENTRYPOINT ["tini", "--", "loopnas"]

# Last, so that a new version of the code is one small layer.
COPY --from=build /build/dist /opt/loopnas/dist

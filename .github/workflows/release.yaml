name: release
on:
  push:
    tags: ['v*']
permissions:
  contents: write
  packages: write
jobs:
  publish:
    runs-on: ubuntu-latest
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v6
      - uses: azure/setup-helm@v5
      - uses: azure/setup-kubectl@v5
      - uses: actions/setup-node@v6
        with:
          node-version: 24
      - run: npm ci
      - name: Make the chart, install.yaml and the kubectl plugin
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}"
          version="${GITHUB_REF_NAME#v}"
          printf 'IMAGE=%s\nVERSION=%s\n' "$image" "$version" >> "$GITHUB_ENV"
          sh scripts/release-files.sh "$image" "$version" "$RUNNER_TEMP/release"
          sh scripts/plugin-files.sh dist/kubectl-loopnas.cjs "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" "$version" "$RUNNER_TEMP/release"
      - uses: docker/setup-qemu-action@v4
      - uses: docker/setup-buildx-action@v4
      - uses: docker/login-action@v4
        with:
          registry: ghcr.io
          username: ${{ github.actor }}
          password: ${{ github.token }}
      - uses: docker/build-push-action@v7
        with:
          context: .
          platforms: linux/amd64,linux/arm64
          push: true
          tags: ${{ env.IMAGE }}:${{ env.VERSION }}
          labels: org.opencontainers.image.source=${{ github.server_url }}/${{ github.repository }}
      - name: Publish them
        run: |
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<< "$GH_TOKEN"
          helm push "$RUNNER_TEMP/release/loopnas-$VERSION.tgz" "oci://${IMAGE%/*}/charts"
          gh release create "$GITHUB_REF_NAME" --generate-notes "$RUNNER_TEMP"/release/*

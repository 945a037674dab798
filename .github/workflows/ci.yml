name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      image: debian:12
      # The VPN tests make network namespaces. --init reaps the processes that outlive their parents.
      options: --privileged --init
    steps:
      # Before the checkout, which without git would fetch an archive with no history.
      - run: apt-get update -qq && apt-get install -y -qq --no-install-recommends ca-certificates git make python3-dev python3-venv
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the tests run earlier releases from the history
          persist-credentials: false
      - run: .ci/run

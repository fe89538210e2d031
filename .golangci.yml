version: "2"

run:
  build-tags:
    - guest

linters:
  default: standard
  enable:
    - bodyclose
    - errorlint
    - nolintlint
    - rowserrcheck
    - unconvert

formatters:
  enable:
    - gofmt

version: "2"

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

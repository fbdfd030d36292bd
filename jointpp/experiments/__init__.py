"""Studies that measure the method. Each returns named tables; `conf/experiment` has their settings."""

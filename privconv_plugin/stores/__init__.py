"""Where counts are read and private series are written."""

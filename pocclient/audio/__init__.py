"""Sound: samples, files, codecs and devices."""

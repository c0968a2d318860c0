"""What every layer uses: errors, checks, limits, arrays, devices, random streams and files."""

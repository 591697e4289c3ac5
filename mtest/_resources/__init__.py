"""The machine's memory, disk, threads and time, and how a fit shares them."""

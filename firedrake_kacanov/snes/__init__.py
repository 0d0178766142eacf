"""The SNES and line-search types: options, the loop, reasons, monitors and view."""

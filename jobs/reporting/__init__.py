"""The figures, the HTML report and the exports. Studies draw with `style` and `overlays`."""

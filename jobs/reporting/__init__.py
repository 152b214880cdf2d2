"""Figures, the HTML report and the tables of an export. `style` is what a study's figures use."""

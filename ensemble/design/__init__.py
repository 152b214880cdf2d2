"""The parameters of an ensemble's members: distributions, designs and random streams."""

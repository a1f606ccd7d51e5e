"""Everything between the radios and a meter's reading: the air, the channels, the impairments."""

"""The flow line through a site, traced upstream on a map of surface velocity."""

"""`testbed watch`: a page that follows a campaign, and can only read."""

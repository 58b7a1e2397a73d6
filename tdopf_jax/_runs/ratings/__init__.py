"""Line ratings for each hour of a forecast: the work, and the result in memory or in a file."""

"""Small studies that cross the features at random, and put every question to each."""

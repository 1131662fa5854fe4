"""The reduced basis fit that every chain rests on: survey, choose, reduce, estimate, solve."""

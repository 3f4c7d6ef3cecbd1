"""The unlearned methods as users call them: `BCD`, its public steps and the baselines."""

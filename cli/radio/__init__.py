"""The radio behind `poc talk`: sessions, sound and commands, with or without a screen."""

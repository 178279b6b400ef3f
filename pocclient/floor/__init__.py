"""The client's side of floor control. Pure: messages and `now` in, messages and events out."""

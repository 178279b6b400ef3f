"""Packets as a bad line would deliver them."""


def damage(random, samples):
    data = bytearray(random.choice(samples))
    for _ in range(random.randint(1, 4)):
        data[random.randrange(len(data))] = random.randrange(256)
    return bytes(data[: random.choice([len(data), random.randrange(len(data))])])

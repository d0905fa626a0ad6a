package registry

import "sync"

// cache holds up to limit values by schema id. Eviction is random, so that a
// hit writes nothing and a scan over many ids still has hits.
type cache[V any] struct {
	limit  int
	mu     sync.RWMutex
	values map[int]V
}

func (c *cache[V]) get(id int) (V, bool) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	v, ok := c.values[id]
	return v, ok
}

func (c *cache[V]) put(id int, v V) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.values == nil {
		c.values = map[int]V{}
	}
	delete(c.values, id)
	for victim := range c.values {
		if len(c.values) < c.limit {
			break
		}
		delete(c.values, victim)
	}
	c.values[id] = v
}

package peer;

import java.nio.ByteBuffer;
import java.util.Map;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.ProcessorSupplier;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.Stores;

/** The jobs that bench/internal/child defines. Keys stay bytes, which spares decoding them. */
final class Jobs {
  private static final String STORE = "state";
  private static final Serde<byte[]> BYTES = Serdes.ByteArray();

  private Jobs() {}

  static Topology topology(Map<String, String> spec, boolean cached) {
    byte replica = Byte.parseByte(spec.get("replica"));
    return switch (spec.get("job")) {
      case "count" -> topology(spec, cached, Count::new, Serdes.Long());
      case "update" -> topology(spec, cached, () -> new Update(replica), BYTES);
      default -> throw new IllegalArgumentException("unknown job " + spec.get("job"));
    };
  }

  private static <S> Topology topology(Map<String, String> spec, boolean cached,
      ProcessorSupplier<byte[], byte[], byte[], byte[]> processor, Serde<S> state) {
    StoreBuilder<KeyValueStore<byte[], S>> store =
        Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore(STORE), BYTES, state);
    return new Topology()
        .addSource("in", BYTES.deserializer(), BYTES.deserializer(), spec.get("in"))
        .addProcessor("process", processor, "in")
        .addStateStore(cached ? store.withCachingEnabled() : store, "process")
        .addSink("out", spec.get("out"), BYTES.serializer(), BYTES.serializer(), "process");
  }

  private abstract static class Stateful<S> implements Processor<byte[], byte[], byte[], byte[]> {
    ProcessorContext<byte[], byte[]> context;
    KeyValueStore<byte[], S> store;

    @Override
    public void init(ProcessorContext<byte[], byte[]> context) {
      this.context = context;
      store = context.getStateStore(STORE);
    }
  }

  private static final class Count extends Stateful<Long> {
    @Override
    public void process(Record<byte[], byte[]> record) {
      Long before = store.get(record.key());
      long count = before == null ? 1 : before + 1;
      store.put(record.key(), count);
      ByteBuffer.wrap(record.value()).putLong(0, count);
      context.forward(record);
    }
  }

  private static final class Update extends Stateful<byte[]> {
    private static final int VERSION = 4;
    private final byte replica;

    Update(byte replica) {
      this.replica = replica;
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
      if (ByteBuffer.wrap(record.value()).getInt(VERSION) != 0) {
        store.put(record.key(), record.value());
        return;
      }
      byte[] value = store.get(record.key()).clone(); // the record cache owns the original
      ByteBuffer fields = ByteBuffer.wrap(value);
      fields.put(0, replica).putInt(VERSION, fields.getInt(VERSION) + 1);
      store.put(record.key(), value);
      context.forward(record.withValue(value));
    }
  }
}

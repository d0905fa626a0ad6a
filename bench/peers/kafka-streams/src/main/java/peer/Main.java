package peer;

import java.io.IOException;
import java.io.OutputStream;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.Properties;
import org.apache.kafka.streams.CloseOptions;
import org.apache.kafka.streams.CloseOptions.GroupMembershipOperation;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;

/**
 * Runs one replica. Arguments of the form --name=value are the harness's (see bench/internal/child);
 * those of the form name=value override a setting.
 */
public final class Main {
  private Main() {}

  public static void main(String[] args) throws IOException {
    Map<String, String> spec = new HashMap<>();
    Properties overrides = new Properties();
    for (String arg : args) {
      String[] pair = arg.split("=", 2);
      if (arg.startsWith("--")) {
        spec.put(pair[0].substring(2), pair[1]);
      } else {
        overrides.put(pair[0], pair[1]);
      }
    }
    Properties settings = settings(spec);
    settings.putAll(overrides);
    long recordCache = Long.parseLong(settings.getProperty("statestore.cache.max.bytes"));
    BoundedRocksDB.share(Long.parseLong(spec.get("state-bytes")) - recordCache);

    KafkaStreams streams = new KafkaStreams(Jobs.topology(spec, recordCache > 0), settings);
    streams.setUncaughtExceptionHandler(error -> {
      error.printStackTrace();
      Runtime.getRuntime().halt(1);
      return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
    });
    streams.setGlobalStateRestoreListener(new RestoreLog());
    // By default a closed replica stays in the group until its session times out.
    Runtime.getRuntime().addShutdownHook(new Thread(() -> {
      streams.close(CloseOptions.timeout(Duration.ofSeconds(60))
          .withGroupMembershipOperation(GroupMembershipOperation.LEAVE_GROUP));
      Runtime.getRuntime().halt(streams.state() == KafkaStreams.State.NOT_RUNNING ? 0 : 1);
    }));
    streams.start();

    System.in.transferTo(OutputStream.nullOutputStream());
    Runtime.getRuntime().halt(1); // the harness is gone
  }

  /** bench/README.md gives the reason for each. */
  private static Properties settings(Map<String, String> spec) {
    Properties p = new Properties();
    p.put("bootstrap.servers", spec.get("brokers"));
    p.put("application.id", spec.get("group"));
    p.put("state.dir", spec.get("state-dir"));
    p.put("processing.guarantee", "exactly_once_v2");
    p.put("commit.interval.ms", millis(spec.get("commit-interval")));
    p.put("num.stream.threads", "" + Math.min(8, Runtime.getRuntime().availableProcessors()));
    p.put("statestore.cache.max.bytes", "" + Long.parseLong(spec.get("state-bytes")) / 8);
    p.put("rocksdb.config.setter", BoundedRocksDB.class.getName());
    p.put("max.task.idle.ms", "-1");
    p.put("buffered.records.per.partition", "20000");
    p.put("enable.metrics.push", "false");
    p.put("receive.buffer.bytes", "-1");
    p.put("send.buffer.bytes", "-1");

    p.put("main.consumer.max.poll.records", "5000");
    p.put("main.consumer.session.timeout.ms", millis(spec.get("session-timeout")));
    p.put("main.consumer.heartbeat.interval.ms", millis(spec.get("heartbeat")));
    p.put("restore.consumer.max.poll.records", "20000");
    p.put("restore.consumer.max.partition.fetch.bytes", "" + (4 << 20));
    p.put("restore.consumer.fetch.max.wait.ms", "100");

    p.put("producer.compression.type", "lz4");
    p.put("producer.batch.size", "1000000");
    p.put("producer.linger.ms", "10");
    p.put("producer.buffer.memory", "" + (64 << 20));
    p.put("producer.retry.backoff.ms", "10");
    p.put("producer.transaction.timeout.ms", millis(spec.get("session-timeout")));

    if (!spec.get("standbys").equals("0")) {
      p.put("num.standby.replicas", spec.get("standbys"));
      p.put("num.stream.threads", "1");
      p.put("main.consumer.retry.backoff.ms", "25");
      p.put("max.warmup.replicas", "8");
      p.put("probing.rebalance.interval.ms", "60000");
      p.put("enable.transactional.statestores", "true");
    }
    return p;
  }

  private static String millis(String duration) {
    return duration.substring(0, duration.length() - "ms".length());
  }
}

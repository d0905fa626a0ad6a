package peer;

import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.streams.processor.StateRestoreListener;

/** Tells the harness how much of the changelog each task replayed. */
final class RestoreLog implements StateRestoreListener {
  @Override
  public void onRestoreStart(TopicPartition partition, String store, long from, long to) {}

  @Override
  public void onBatchRestored(TopicPartition partition, String store, long offset, long records) {}

  @Override
  public void onRestoreEnd(TopicPartition partition, String store, long records) {
    System.err.println("restored records=" + records);
  }
}
